# gstat's cokriging of the Jura cadmium, as a peer for decisions.py: Rscript validation/jura.R

suppressMessages(library(gstat))
data(jura)  # 259 sites to fit in jura.pred, and 100 to predict in jura.val.

model <- gstat(NULL, "Cd", log(Cd) ~ 1, jura.pred, locations = ~ Xloc + Yloc)
model <- gstat(model, "Ni", log(Ni) ~ 1, jura.pred, locations = ~ Xloc + Yloc)
model <- gstat(model, "Zn", log(Zn) ~ 1, jura.pred, locations = ~ Xloc + Yloc)

# A nugget, and spherical structures with ranges of 0.2 and 1.3 km.
structures <- vgm(1, "Sph", 1.3, add.to = vgm(1, "Sph", 0.2, nugget = 1))
model <- fit.lmc(variogram(model), model, structures, correct.diagonal = 1.01)

# Nickel and zinc are also known at the sites to predict.
everywhere <- rbind(jura.pred, jura.val)
sp::coordinates(everywhere) <- ~ Xloc + Yloc
model$data$Ni$data <- model$data$Zn$data <- everywhere

predicted <- predict(model, jura.val, debug.level = 0)
error <- mean(abs(exp(predicted$Cd.pred) - jura.val$Cd))
cat(sprintf("gstat %s: MAE %.3f ppm\n", packageVersion("gstat"), error))
