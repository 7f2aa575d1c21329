"""Logs of battery cyclers and furnaces. Start reading at `opening`."""
