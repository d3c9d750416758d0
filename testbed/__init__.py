"""What tests, benchmarks and scripts share: synthetic sounds, phones, processes and measures."""
