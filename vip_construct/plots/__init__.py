"""The figures of the paper and the reports.

Each function returns a matplotlib figure, and never shows or saves it.
"""

from .completeness import plot_completeness
from .curves import plot_contrast, plot_snr_comparison
from .epochs import plot_epochs
from .images import plot_maps
from .patches import plot_patch, plot_residual_histograms
from .spectra import plot_spectra
from .training import plot_training
from .tuning import plot_tuning
from .vetting import plot_vetting

__all__ = [
    "plot_completeness",
    "plot_contrast",
    "plot_epochs",
    "plot_maps",
    "plot_patch",
    "plot_residual_histograms",
    "plot_snr_comparison",
    "plot_spectra",
    "plot_training",
    "plot_tuning",
    "plot_vetting",
]
