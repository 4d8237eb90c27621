"""The live service and its threads."""
