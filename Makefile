# Each target makes the environments that it needs. PYTHON names the first interpreter to try.
PYTHON ?= python3
MPIEXEC ?= mpiexec
ENVIRONMENT = $(PYTHON) scripts/environment.py
MAIN = PATH="$(CURDIR)/.venv/bin:$$PATH"
COMPLEX = PATH="$(CURDIR)/.venv-complex/bin:$$PATH" PYTHONPATH=
FRAMEWORKS = PATH="$(CURDIR)/.venv-frameworks/bin:$$PATH" PYTHONPATH=
OLDER_DOLFINX = $(or $(CONDA_DOLFINX),0.10)
OLDER = PATH="$(CURDIR)/.venv-conda-$(OLDER_DOLFINX)/bin:$$PATH" PYTHONPATH=
# A worker that is done takes tests from the other, so that no core idles at the end.
TWO_WORKERS = -n 2 --dist worksteal
# Each of these tests starts whole programs, which take seconds to import the package.
PROGRAMS = tests/test_demos.py tests/test_manual.py tests/test_package.py \
	tests/kernels/test_jit.py tests/ranks tests/store/test_concurrent.py

# Let two cores carry more ranks than that, under Open MPI 4 and 5 and under MPICH.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export MPIR_CVAR_ENABLE_HEAVY_YIELD ?= 1
# Idle threads of BLAS spin, and conda-forge's build counts them by OpenMP's variable alone.
export OPENBLAS_NUM_THREADS ?= 1
export OMP_NUM_THREADS ?= 1
# The tests start hundreds of processes, and without bytecode each would parse the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-programs test-sweeps test-complex test-exports test-conda lint docs pictures bench

demo: .venv/ready
	@echo "Running demos/demo_holes.py on two ranks"
	@$(MAIN) $(MPIEXEC) -n 2 python demos/demo_holes.py $(if $(MESH),"$(MESH)")

test: .venv/tools
	$(MAIN) python -m pytest -q $(TWO_WORKERS) -m "not sweep" --ignore tests/export \
		$(addprefix --ignore ,$(PROGRAMS))
	$(MAIN) $(MPIEXEC) -n 3 python -m pytest -q -p no:cacheprovider --sample 5 -m "not sweep" tests/read

test-programs: .venv/tools
	$(MAIN) python -m pytest -q $(TWO_WORKERS) $(PROGRAMS)

# The public meshes are slow, so they run only in the second command.
test-sweeps: test-programs test-exports
	$(MAIN) python -m pytest -q $(TWO_WORKERS) -m sweep --ignore tests/export \
		--ignore tests/read/test_public_meshes.py $(addprefix --ignore ,$(PROGRAMS))
	$(MAIN) $(MPIEXEC) -n 2 python -m pytest -q -p no:cacheprovider --sample 5 -m sweep tests/read
	$(FRAMEWORKS) python -m pytest -q $(TWO_WORKERS) -m sweep tests/export

# The demo and the tests on another of conda-forge's versions, as in CONDA_DOLFINX=0.9.
test-conda: .venv-conda-$(OLDER_DOLFINX)/ready
	$(OLDER) mpiexec -n 2 python demos/demo_holes.py
	$(OLDER) python -m pytest -q $(TWO_WORKERS) -m "not sweep" --ignore tests/export
	$(OLDER) mpiexec -n 3 python -m pytest -q -p no:cacheprovider -m "not sweep" tests/read

test-complex: .venv-complex/ready
	$(COMPLEX) python -m pytest -q --complex-build tests/read/test_complex.py
	$(COMPLEX) $(MPIEXEC) -n 2 python -m pytest -q --complex-build tests/read/test_complex.py

test-exports: .venv/tools .venv-frameworks/ready
	$(MAIN) python -m tests.export.save_cases build/export-cases
	$(FRAMEWORKS) python -m pytest -q $(TWO_WORKERS) -m "not sweep" tests/export

lint: .venv/tools
	$(MAIN) ruff check .
	$(MAIN) ruff format --check .
	$(MAIN) mypy

docs: .venv-docs/ready
	NO_MKDOCS_2_WARNING=1 .venv-docs/bin/mkdocs build --strict
	@echo "Open site/index.html"

pictures: .venv/tools .venv-frameworks/ready
	$(MAIN) python -m scripts.pictures

bench: .venv/peers .venv-frameworks/ready
	$(MAIN) python -m benchmarks $(ONLY)

.venv/ready: pyproject.toml
	@$(ENVIRONMENT) dolfinx .venv -e ".[demo]"
	@touch $@

.venv/tools: .venv/ready
	@$(ENVIRONMENT) dolfinx .venv -e ".[demo,jax,vtk,test,lint]"
	@touch $@

# A peer that does not install is left out, and the benchmark says so. scifem's evaluation is plain
# Python, so its C++ part, which needs DOLFINx's headers, is not built.
.venv/peers: .venv/tools
	-$(MAIN) python -m pip install --quiet numba_celltree
	-$(MAIN) python -m pip install --quiet warp-lang
	-$(MAIN) python -m pip install --quiet libigl
	-$(MAIN) python -m pip install --quiet --no-deps medcoupling
	-$(MAIN) SKBUILD_WHEEL_CMAKE=false python -m pip install --quiet --no-deps \
		scifem fenicsx-compat
	@touch $@

.venv-complex/ready: pyproject.toml
	@PYTHONPATH= $(ENVIRONMENT) complex .venv-complex -e ".[test]"
	@touch $@

.venv-frameworks/ready: pyproject.toml
	@PYTHONPATH= $(ENVIRONMENT) plain .venv-frameworks -e ".[torch,jax,onnx,plot,test]" \
		torch==2.13.0 onnxruntime
	@touch $@

.venv-docs/ready: pyproject.toml
	@PYTHONPATH= $(ENVIRONMENT) plain .venv-docs -e ".[docs]"
	@touch $@

.venv-conda-%/ready: pyproject.toml
	@PYTHONPATH= DOLFINX_FROM=conda CONDA_DOLFINX=$* $(ENVIRONMENT) dolfinx $(@D) \
		-e ".[demo,jax,vtk,test]"
	@touch $@
