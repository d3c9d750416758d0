"""What tests, benchmarks and scripts share: made-up sounds, phones, processes and measures."""
