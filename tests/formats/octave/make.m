% Run in Octave 7 to write the files of this folder. Each holds: minimise x₁ + 2x₂ with x₁ + x₂ = 1 and x ≥ 0.
A=sparse([1 1]); b=1; c=[1;2]; K.l=2;
names=['ab';'cd';'ef']; mask=sparse([true false;false true]); s2=['abc']; t=['a';'b']; u=['ab';'cd']; e='';
save -v7 compressed.mat A b c K names mask s2 t u e
save -v6 uncompressed.mat A b c K names mask s2 t u e
prob.A=A; prob.b=b; prob.c=c; prob.K=K; prob.names=names; prob.u=u; prob.mask=mask;
save -v7 in_a_struct.mat prob
A=sparse([true true]); K.names=u;
save -v7 logical.mat A b c K
