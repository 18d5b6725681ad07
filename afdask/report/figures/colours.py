"""The colours that the figures and the page share."""

import colorsys

# Okabe and Ito's colours, which stay distinct under the common colour-vision deficiencies.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
SKY, VERMILION, YELLOW = "#56B4E9", "#D55E00", "#F0E442"
INK, GREY, PALE = "#222222", "#999999", "#F2F2F2"
PALETTE = (GREEN, ORANGE, PURPLE, SKY, INK, YELLOW, BLUE, VERMILION)
NEGATIVE, POSITIVE = BLUE, VERMILION
_MODULE_COLOURS = (*PALETTE[:6], "#332288", "#999933", "#882255", "#99DDCC", "#8C564B", "#AA4499")


def module_colour(module: int) -> str:
    """Return the colour that a module has in every figure.

    No sign and no other module has the same colour. Module 0, the scattered genes, is pale grey.
    """
    if module <= len(_MODULE_COLOURS):
        return ("#DDDDDD", *_MODULE_COLOURS)[module]
    shares = colorsys.hls_to_rgb(module * 0.618034 % 1, 0.3 + 0.2 * (module % 3), 0.45)
    return "#" + bytes(round(255 * share) for share in shares).hex()
