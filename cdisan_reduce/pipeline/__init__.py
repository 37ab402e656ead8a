"""The calls that join the readers, the reducer and the finishing steps."""
