"""A loaded image set through an estimator, and the verdict on the fit."""
