"""The one writer of results: a folder holds one command's files, each of them whole."""
