"""What is known of the camera and the star. Each calibration rule lives here, once."""
