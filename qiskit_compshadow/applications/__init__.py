"""What else compression shadows can measure. Each function runs on an estimator."""
