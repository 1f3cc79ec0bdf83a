"""Files and messages in, as batches of detections, and tables out."""
