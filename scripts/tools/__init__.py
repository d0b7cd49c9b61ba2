"""Python helpers of the shell scripts. Not installed with the package."""
