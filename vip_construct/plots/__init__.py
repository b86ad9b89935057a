"""The paper's figures. Each function returns a matplotlib figure, and never shows or saves it."""

from .curves import plot_contrast, plot_snr_comparison
from .images import plot_maps
from .patches import plot_patch, plot_residual_histograms
from .training import plot_training
from .tuning import plot_tuning
from .vetting import plot_vetting

__all__ = [
    "plot_contrast",
    "plot_maps",
    "plot_patch",
    "plot_residual_histograms",
    "plot_snr_comparison",
    "plot_training",
    "plot_tuning",
    "plot_vetting",
]
