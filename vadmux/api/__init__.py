"""The public functions on whole recordings: arrays in, arrays out."""
