"""What `stepsize` and `robust` share: level tracking, the network, the guard and the bank around them."""
