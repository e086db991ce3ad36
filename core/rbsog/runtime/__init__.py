"""What the kernels stand on: vectors, compilation, threads and memory. No physics."""
