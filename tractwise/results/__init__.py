"""What all fits share, and their files. Each model's own fits have a folder."""
