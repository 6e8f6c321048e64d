"""The projection onto level sets, and its uses with diffrax."""
