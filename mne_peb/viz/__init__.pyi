from ._anatomy import (
    plot_anatomy_conditions,
    plot_anatomy_group,
    plot_anatomy_resolution,
    plot_anatomy_subject,
    plot_meshes,
)
from ._brain import plot_peaks, plot_slices, view_cortex
from ._coreg import plot_chains, plot_head_move, plot_pose_posterior, plot_pose_profiles
from ._cortex import plot_cortex
from ._group import plot_clusters, plot_group_changes, plot_group_courses
from ._inverse import (
    plot_evidence,
    plot_evidence_over_time,
    plot_glass_brain,
    plot_regions,
    plot_time_courses,
    plot_waves,
)
from ._rhythms import plot_connections, plot_portrait, plot_spectra
from ._sensors import plot_fit, plot_sensors
from ._states import plot_divergence, plot_state_maps, plot_state_statistics

__all__ = [
    "plot_anatomy_conditions",
    "plot_anatomy_group",
    "plot_anatomy_resolution",
    "plot_anatomy_subject",
    "plot_chains",
    "plot_clusters",
    "plot_connections",
    "plot_cortex",
    "plot_divergence",
    "plot_evidence",
    "plot_evidence_over_time",
    "plot_fit",
    "plot_glass_brain",
    "plot_group_changes",
    "plot_group_courses",
    "plot_head_move",
    "plot_meshes",
    "plot_peaks",
    "plot_portrait",
    "plot_pose_posterior",
    "plot_pose_profiles",
    "plot_regions",
    "plot_sensors",
    "plot_slices",
    "plot_spectra",
    "plot_state_maps",
    "plot_state_statistics",
    "plot_time_courses",
    "plot_waves",
    "view_cortex",
]
