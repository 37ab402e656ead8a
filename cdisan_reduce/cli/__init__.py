"""The command line: arguments in, one library call, messages out."""
