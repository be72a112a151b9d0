"""The demo, the benchmarks and the paper's figures. Only the command line imports them."""
