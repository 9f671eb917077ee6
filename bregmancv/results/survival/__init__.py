"""The result of Cox's model: what differs from that of any other fit."""
