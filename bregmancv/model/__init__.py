"""What both engines are asked to fit, and the record that both give back. No pandas."""
