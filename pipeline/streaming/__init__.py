"""Following a folder: windows, watermarks, and the pipelines that calibrate them."""
