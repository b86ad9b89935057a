"""Draw the README's picture.

python benchmarks/picture.py
"""

from pathlib import Path

from vip_hci.psfsub import pca_annular

import vip_construct as vc

data = vc.load_betapic()
common = {"fwhm": data.fwhm, "verbose": False}
results = {
    "ConStruct": vc.construct_maps(data.cube, data.angles, psf=data.psf, **common),
    "pca_annular": pca_annular(data.cube, data.angles, ncomp=10, asize=5, imlib="opencv", **common),
}
figure = vc.plots.plot_maps(results, data.fwhm, data.companions, data.plate_scale)
figure.savefig(Path(__file__).parents[1] / "docs" / "betapic.png", dpi=75)
