"""Packaging for pip and for colcon. The name, version and maintainer are package.xml's."""

from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

manifest = ElementTree.parse("package.xml")

setup(
    name="opcm_ros",
    version=manifest.findtext("version"),
    description=manifest.findtext("description"),
    maintainer=manifest.findtext("maintainer"),
    maintainer_email=manifest.find("maintainer").get("email"),
    license=manifest.findtext("license"),
    packages=find_packages(include=["opcm_ros*"]),
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/opcm_ros"]),
        ("share/opcm_ros", ["package.xml"]),
        ("share/opcm_ros/launch", glob("launch/*.launch.py")),
        ("share/opcm_ros/config", glob("config/*")),
    ],
    python_requires=">=3.10",
    install_requires=[
        "aedat>=2.0",
        # Not used here. Numba cannot be imported beside an older one, such as Ubuntu's.
        "coverage>=7.6.1",
        "h5py>=3.11",
        "hdf5plugin>=4.4",
        "jax>=0.6.2",
        "jaxopt>=0.8.5",
        "jaxtyping>=0.3",
        "numba>=0.61",
        "numpy>=1.26",
        "opencv-python-headless>=4.10",
        "pyyaml>=5.4",
        "rich>=13",
        "rosbags>=0.11",
        "scipy>=1.13",
        "small_gicp>=1.0",
    ],
    extras_require={
        "gpu": ["jax[cuda12]"],
        "test": ["pytest", "hypothesis"],
        "lint": ["import-linter", "mypy", "ruff", "types-PyYAML"],
    },
    entry_points={
        "console_scripts": ["opcm = opcm_ros.cli.main:main", "opcm_node = opcm_ros.ros.main:main"]
    },
)
