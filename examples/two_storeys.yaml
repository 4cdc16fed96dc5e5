# A lightly damped frame of two storeys on shaking ground, with an actuator at each floor. Try:
#   controller-service simulate examples/two_storeys.yaml --through-inputs
#
# Each floor has a mass of 1 kg, and each storey a stiffness of 400 N/m and a damping of 0.8 N s/m.
plant:
  A: |
    [   0    0    1    0
        0    0    0    1
     -800  400 -1.6  0.8
      400 -400  0.8 -0.8]
  B: "[0 0; 0 0; 1 0; 0 1]"
  time: continuous
  dt: 1e-2
  input_delay: 1
  state_names: [lower (m), upper (m), lower speed (m/s), upper speed (m/s)]
  input_names: [lower force (N), upper force (N)]
cost:
  kind: quadratic
  Q: [1e4, 1e4, 1, 1]
  R: 1e-2
