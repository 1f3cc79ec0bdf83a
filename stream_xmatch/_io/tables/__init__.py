"""Tables in any format, to detections."""
