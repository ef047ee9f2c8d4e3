"""Files in. Readers find a file's format and shape. What its contents mean is for `recognition`."""
