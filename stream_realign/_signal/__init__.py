"""The mathematics that several analyses share."""
