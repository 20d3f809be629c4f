"""Talking to nodes: wire formats and the clients that speak them."""
