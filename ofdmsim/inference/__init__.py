"""What estimators are made of: shared models here, and a folder for each kind of filter."""
