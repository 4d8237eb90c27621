"""The mathematics of evoked responses that estimators and the classifier share."""
