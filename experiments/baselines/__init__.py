"""The methods that `conserve` is compared with."""
