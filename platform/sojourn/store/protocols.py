"""The URL schemes that Sojourn treats in a way of its own."""

S3_PROTOCOLS = ("s3", "s3a")
