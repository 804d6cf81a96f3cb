# gstat's cokriging of the Jura cadmium, as a peer for decisions.py: Rscript validation/jura.R

suppressMessages(library(gstat))
data(jura)  # 259 sites to fit in jura.pred, and 100 to predict in jura.val.

metals <- gstat(NULL, "Cd", log(Cd) ~ 1, jura.pred, locations = ~ Xloc + Yloc)
metals <- gstat(metals, "Ni", log(Ni) ~ 1, jura.pred, locations = ~ Xloc + Yloc)
metals <- gstat(metals, "Zn", log(Zn) ~ 1, jura.pred, locations = ~ Xloc + Yloc)

everywhere <- rbind(jura.pred, jura.val)
sp::coordinates(everywhere) <- ~ Xloc + Yloc

structures <- list(
  "1.3 km" = vgm(1, "Sph", 1.3, nugget = 1),
  "0.2 and 1.3 km" = vgm(1, "Sph", 1.3, add.to = vgm(1, "Sph", 0.2, nugget = 1))
)
for (ranges in names(structures)) {
  model <- fit.lmc(variogram(metals), metals, structures[[ranges]], correct.diagonal = 1.01)
  # Nickel and zinc are also known at the sites to predict.
  model$data$Ni$data <- model$data$Zn$data <- everywhere
  predicted <- predict(model, jura.val, debug.level = 0)
  error <- mean(abs(exp(predicted$Cd.pred) - jura.val$Cd))
  cat(sprintf("spherical structures of %s: MAE %.3f ppm\n", ranges, error))
}
