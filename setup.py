from pathlib import Path

from setuptools import find_packages, setup

FAST = ["confluent-kafka>=2.6"]
S3 = ["boto3>=1.28"]
GCP = [  # the parts of Beam's own `gcp` extra that Dataflow and gs:// need
    "google-auth-httplib2",
    "google-cloud-dataflow-client>=0.13,<0.14",
    "google-cloud-secret-manager>=2,<3",
    "google-cloud-storage>=2.18.2,<4",
]
TESTS = ["flask", "flask-cors", "hypothesis", "moto[s3]>=5", "playwright", "pytest", "pyyaml"]

setup(
    name="twosided-allocator",
    version="0.1.0",
    description="Online allocation of requests to channels, with a floor and a cap on every resource",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.11",
    packages=find_packages(include=["allocator*", "pipelines*"]),
    package_data={
        "allocator": ["py.typed"],
        "allocator.reporting": ["static/*"],
        "pipelines": ["py.typed"],
    },
    install_requires=[
        "apache-beam==2.77.0",  # pipelines/rounds.py extends this release's local runner
        "charset-normalizer>=3.3",
        "crc32c>=2.7",
        "cryptography>=42",
        "kafka-python>=3.0.13,<3.1",  # pipelines/kafka builds on this release's connections
        "lz4>=4.3",
        "msgspec>=0.19",
        "numba>=0.68,<0.69",  # allocator/kernel_cache.py extends this release's cache
        "numpy>=2.0",
        "prometheus-client>=0.20",
        "pyarrow>=18",
        "python-dateutil>=2.9",
        "python-snappy>=0.7",
        "rich>=13.7",
        "scipy>=1.14",
        "tzdata",
        "zstandard>=0.22",
    ],
    extras_require={
        "fast": FAST,
        "s3": S3,
        "gcp": GCP,
        "dev": [*FAST, *S3, *GCP, *TESTS, "matplotlib", "import-linter", "mypy==2.5.0", "ortools", "ruff==0.17.8"],
        "fuzz": ["atheris>=3"],
    },
    entry_points={"console_scripts": ["allocator = pipelines.cli:main"]},
)
