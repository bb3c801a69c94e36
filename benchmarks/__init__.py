"""Speed, memory and accuracy. `make bench` runs them all, and `make bench ONLY=name` one."""
