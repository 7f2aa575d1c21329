"""From an absorbance stack to images: masks, ratio and band maps, phase maps and particles.

Start reading at `ratios`.
"""
