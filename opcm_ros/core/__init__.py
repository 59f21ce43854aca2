"""Arrays in, arrays out: camera, orientation maps, priors, solvers and the estimator."""
