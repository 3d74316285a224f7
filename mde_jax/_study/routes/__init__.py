"""The two ways through a study, and what they share (`base`).

`local` searches from the user's values on the simulator itself (`sequential`), and fits an emulator
last. `emulated` fits one to a design over the whole of the bounds, and searches on that.
"""
