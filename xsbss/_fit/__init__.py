"""What ``ds.sbss.fit`` does, and the labelled results that follow from it."""
