"""What every part of the model is written with, and its compilation to matrices."""
