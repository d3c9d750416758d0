"""Running detectors on recordings, and scoring them."""
