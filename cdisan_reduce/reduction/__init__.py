"""The mathematics: the kernel, moments, estimators and their variance."""
