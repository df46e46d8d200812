"""What G-LIS is compared with."""
