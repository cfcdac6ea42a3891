"""Module paths of earlier releases, which stay importable."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "io.annotated": "io.genotypes.annotated",
    "io.bcf": "io.genotypes.bcf.reader",
    "io.bcf_kernel": "io.genotypes.bcf.kernel",
    "io.bcf_skipper": "io.genotypes.bcf.skipper",
    "io.bed": "io.genotypes.bed.reader",
    "io.bed_kernel": "io.genotypes.bed.kernel",
    "io.bgen": "io.genotypes.bgen.reader",
    "io.bgen_index": "io.genotypes.bgen.index",
    "io.bgen_kernel": "io.genotypes.bgen.kernel",
    "io.bgzf_writer": "io.bgzf.writer",
    "io.block": "io.genotypes.block",
    "io.block_builder": "io.genotypes.builder",
    "io.calls_kernel": "io.genotypes.calls",
    "io.dense_kernel": "io.genotypes.dense",
    "io.groups_formats": "io.groups.formats",
    "io.groups_lines": "io.groups.lines",
    "io.groups_masks": "io.groups.masks",
    "io.groups_table": "io.groups.table",
    "io.gxe_summary": "io.summaries.gxe",
    "io.id_lists": "io.genotypes.id_lists",
    "io.joined": "io.genotypes.joined",
    "io.limits": "io.genotypes.limits",
    "io.pgen": "io.genotypes.pgen.reader",
    "io.pipe": "io.genotypes.pipe",
    "io.ploidy": "io.genotypes.ploidy",
    "io.pvar": "io.genotypes.pgen.pvar",
    "io.read_options": "io.genotypes.options",
    "io.record_source": "io.genotypes.records.source",
    "io.records": "io.genotypes.records.splitting",
    "io.region": "io.genotypes.region",
    "io.results_batches": "io.results.batches",
    "io.results_columns": "io.results.columns",
    "io.results_exports": "io.results.exports",
    "io.results_format": "io.results.format",
    "io.results_parquet": "io.results.parquet",
    "io.results_reader": "io.results.reader",
    "io.results_sidecar": "io.results.sidecar",
    "io.results_tsv": "io.results.tsv",
    "io.sample_files": "io.genotypes.sample_files",
    "io.simd": "io.genotypes.simd",
    "io.source": "io.genotypes.source",
    "io.summary_layouts": "io.summaries.layouts",
    "io.summary_reader": "io.summaries.reader",
    "io.summary_robust": "io.summaries.robust",
    "io.summary_table": "io.summaries.table",
    "io.tabix": "io.genotypes.records.tabix",
    "io.table": "io.tables.reader",
    "io.table_column": "io.tables.column",
    "io.table_dates": "io.tables.dates",
    "io.table_flags": "io.tables.flags",
    "io.table_grid": "io.tables.grid",
    "io.table_ids": "io.tables.ids",
    "io.table_names": "io.tables.names",
    "io.table_numbers": "io.tables.numbers",
    "io.table_options": "io.tables.options",
    "io.table_outcome": "io.tables.outcome",
    "io.table_plain": "io.tables.plain",
    "io.table_text": "io.tables.text",
    "io.table_typed": "io.tables.typed",
    "io.vcf": "io.genotypes.vcf.reader",
    "io.vcf_fields": "io.genotypes.vcf.fields",
    "io.vcf_kernel": "io.genotypes.vcf.kernel",
    "kernels.counting": "kernels.variants.counting",
    "kernels.cpu": "kernels.variants.cpu",
    "kernels.cuda.gxe_kernels": "kernels.cuda.gxe.kernels",
    "kernels.cuda.gxe_launchers": "kernels.cuda.gxe.launchers",
    "kernels.cuda.launchers": "kernels.cuda.variants.launchers",
    "kernels.cuda.scan_kernels": "kernels.cuda.variants.kernels",
    "kernels.cuda.simulated": "kernels.cuda.variants.simulated",
    "kernels.draws": "kernels.variants.draws",
    "kernels.enumeration": "kernels.variants.enumeration",
    "kernels.firth": "kernels.variants.firth",
    "kernels.gene_columns": "kernels.genes.columns",
    "kernels.gene_mixtures": "kernels.genes.mixtures",
    "kernels.gene_scores": "kernels.genes.scores",
    "kernels.gxe_cpu": "kernels.gxe.cpu",
    "kernels.gxe_dense": "kernels.gxe.dense",
    "kernels.gxe_inference": "kernels.gxe.inference",
    "kernels.gxe_newton": "kernels.gxe.newton",
    "kernels.gxe_sums": "kernels.gxe.sums",
    "kernels.layout": "kernels.variants.layout",
    "kernels.saddlepoint": "kernels.variants.saddlepoint",
    "kernels.score": "kernels.variants.score",
    "kernels.shuffles": "kernels.variants.shuffles",
    "kernels.synthetic": "kernels.variants.synthetic",
    "kernels.tail": "kernels.variants.tail",
    "kernels.tilt": "kernels.variants.tilt",
    "scan.accounting": "run.accounting",
    "scan.checkpoint": "run.streaming.checkpoint",
    "scan.cluster": "run.cluster.client",
    "scan.cluster_worker": "run.cluster.worker",
    "scan.design": "model.design",
    "scan.family_wise": "scan.variants.family_wise",
    "scan.fingerprint": "run.fingerprint",
    "scan.gpu_share": "run.cluster.gpu_share",
    "scan.heavy_tails": "scan.variants.heavy_tails",
    "scan.inputs": "run.inputs",
    "scan.job": "run.streaming.job",
    "scan.merge": "run.merge",
    "scan.missing_calls": "scan.variants.missing_calls",
    "scan.null_model": "model.null_model",
    "scan.options": "scan.variants.options",
    "scan.outputs": "run.outputs",
    "scan.permutation": "scan.variants.permutation",
    "scan.protocol": "run.protocol scan.rows",
    "scan.rarest": "scan.variants.rarest",
    "scan.result": "run.result",
    "scan.runner": "run.streaming.runner",
    "scan.sample_filter": "run.sample_filter",
    "scan.shards": "run.streaming.shards",
    "scan.strata": "model.strata",
    "scan.study": "run.study",
    "scan.tester": "scan.variants.tester",
    "scan.threshold": "run.minima",
    "scan.totals": "run.totals",
    "scan.trait_model": "scan.variants.trait_model",
    "scan.traits": "run.traits",
    "scan.variant_tests": "scan.variants.variant_tests",
}
"""Below `rarescan`: each old path, and the module or modules that now hold its contents."""


class MovedModules:
    """An import finder and loader for the paths in `MOVED`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old_path = name.partition(".")
        if package != "rarescan" or old_path not in MOVED:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc.Loader is slow to import.

    def create_module(self, spec: ModuleSpec) -> None:
        """Ask for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        new_paths = MOVED[module.__name__.removeprefix("rarescan.")].split()
        homes = [import_module(f"rarescan.{path}") for path in new_paths]
        if len(homes) == 1:
            # The import system returns whatever it finds here afterwards, so both paths give one object.
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update(
                {name: value for name, value in vars(home).items() if not name.startswith("__")}
            )


def install() -> None:
    """Look for old paths last, after the files that exist."""
    sys.meta_path.append(MovedModules())
