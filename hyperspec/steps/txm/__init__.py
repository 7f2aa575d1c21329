"""From the counts of an X-ray microscope to aligned absorbance. Start reading at `transmission`."""
