"""Where the modules of earlier releases are now."""

from collections.abc import Container
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from braceexpand import braceexpand

# A folder of pipeline/, then the modules that went there; `old>new` took a new name on the way.
# The rows apply in order, so add a move at the end. What went to `gone` has no successor.
MOVES = """
core                {arrays,checkpoint,errors,files,images,prefetch,progress,seeds,weights}
core                distributed/world
runner              {runtime,stage,workspace} distributed/{launch,rank}
numerics            precision products>matmul prior/unembedding>cross_entropy
config              prior/shape
tracking            tracking/courier>background
sources             data/{decode,downloaded,jpeg,watch} data/sources/spill>multimap data/sources/*
sources             evaluation/pictures
filtering           data/{gathering,pool,shard_writer,splitting,tally} data/filtering>workers
filtering           data/filters/judge>filters data/filters/*
data                evaluation/sets>evaluation_sets
features            evaluation/{blur,extraction,frechet,pretrained,streams}
features            evaluation/features>extractors
overlap             evaluation/{alignment,calibration,matcher,planting,search}
overlap             evaluation/overlap>nearest
evaluation          evaluation/contenders>scored_images evaluation/preparation>reference_images
evaluation          evaluation/references>reference_features
report              report/sweeps>score_charts
api                 export/* sampling/{inputs,model,page,settings} sampling/gallery>sample_folder
sampling            dvae/tokenize
training/validation dvae/quality>dvae training/clip_quality>clip
training/previews   training/prior_monitor>prior
gone                data/survey evaluation/{evaluate,overlap}_sets sampling/{rerank,sample}_sets
gone                prior/{packing,split_attention} {dvae,numerics}/winograd
models/prior        prior/cache>kv_cache prior/{embedding,resblocks}>model prior/*
models/dvae         dvae/*
models/clip         clip/*
sources/files       sources/{multimap,paths,remote,text}
sources/generated   sources/{colour_names,demo,repaint}
sources/images      sources/{decode,downloaded,jpeg,png}
sources/kinds       sources/{batches,cub,folder,tar_tables,tars,urls,webdataset}
sources/matching    sources/{index,locate,resolve,sidecars}
sources/tables      sources/{advice,cells,columns,delimited,dialect,fields,formats,joins,table}
sources/tables      sources/json_*
filtering           sources/watch
evaluation          sources/watching
models/prior        models/prior/compiled_attention>flex_attention
models/prior/masks  models/prior/masks>__init__
models/dvae/quantisers models/dvae/relaxation>gumbel models/dvae/straight_through>vq
"""
_STEPS = [
    (folder, *move.partition(">")[::2])
    for folder, *patterns in map(str.split, MOVES.strip().splitlines())
    for pattern in patterns
    for move in braceexpand(pattern)
]


def destination(path: str, files: Container[str]) -> str:
    """`path` itself if `files` has it, or else where the table leads."""
    for folder, old, new in _STEPS:
        if path not in files and fnmatchcase(path, f"pipeline/{old}.py"):
            path = f"pipeline/{folder}/{new or PurePosixPath(path).stem}.py"
    return path
