"""What every other package uses: errors and findings, input checks, the clock, tasks and kernels."""
