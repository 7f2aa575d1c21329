"""The drift and magnification of the frames of a stack, from a model of the whole stack.

A frame is taken to be a weighted sum of a few images that move with the sample, plus one that stays with the
detector, plus coloured noise. Matching each frame to one template would instead be pulled by chemistry, which
changes the picture, and by stripes and dust, which do not move.

1. `thumbnails` makes small, despeckled copies of the frames, with a weight for each pixel.
2. `fitting` fits the `model` to a sample of them, from the rough shifts of `search`. It takes turns between
   the model's `layers` and the frames' poses, and adds the images that `chemistry` finds.
3. `matching` measures any frame against that model, with a standard error.
4. `path` lets weak frames lean on their neighbours, and `errors` adds the doubts that frames share.

`stacks` holds these stages as functions of blocks. Start reading there.

Inside, positions are in thumbnail pixels and count from the middle of the thumbnail.
"""
