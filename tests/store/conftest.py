from tests.pipeline.conftest import job, prepared, whole

__all__ = ["job", "prepared", "whole"]
