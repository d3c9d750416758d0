"""What operators see: metrics, logs and the health check."""
