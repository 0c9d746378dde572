"""One whole run of inpaint, decloud or denoise, from files to files.

`run` leads through the stages: `feed` reads and degrades, `survey` learns the scene, `memory` sizes the
tiles, `tiles` restores each (here or on a `cluster`, kept in `checkpoints`), `assembly` joins them, and
`products` writes the files.
"""
