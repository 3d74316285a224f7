from .campaign import Campaign as Campaign
from .job_file import job_ranges as job_ranges
from .job_file import read_job_file as read_job_file
from .job_file import write_model as write_model
from .swmm.draft import draft_swmm_job as draft_swmm_job
from .swmm.draft import swmm_rain as swmm_rain
