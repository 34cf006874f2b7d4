"""A small compiler for arithmetic on many voxels at once. It knows nothing of MRI.

Ordinary NumPy code is called once on symbolic values, which records it as a graph (`graph`, `traced`). The graph can be
differentiated (`derivative`), written out as LLVM's vector code (`llvm_text`) and compiled for the CPU at hand
(`kernel`). Each operation then works on a vector of 16 voxels, its *lanes*, which stay in registers from input to
result. Code that loops does so through `control`, and so runs unchanged on real arrays too.
"""
