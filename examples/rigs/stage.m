% The stage of stage.toml, shaken at 1.5 Hz, from MATLAB or Octave.
%
%     controller-service serve &
%     octave-cli examples/rigs/stage.m
%
% Set `endpoint` first to use another server.
addpath(fullfile(fileparts(mfilename('fullpath')), '..', '..', 'clients', 'matlab'));
if ~exist('endpoint', 'var'), endpoint = 'tcp://127.0.0.1:5555'; end

dt = 0.01;
held = expm([0 1 0; -4 -0.4 1; 0 0 0] * dt);
A = held(1:2, 1:2);
B = held(1:2, 3);
config.plant = struct('A', A, 'B', B, 'dt', dt, 'u_min', -5, 'u_max', 5);
config.cost = struct('kind', 'quadratic', 'Q', diag([100 1]), 'R', 0.01);
client = ControllerClient(endpoint, 'matlab-stage', config);

x = [0; 0];
squares = 0;
for t = 1:1000
    u = client.step(x);
    x = A * x + B * (u + 2 * sin(9.42 * dt * t));
    squares = squares + x(1)^2;
    if mod(t, 200) == 0
        fprintf('step %d: rms position %.3f mm\n', t, 1000 * sqrt(squares / 200));
        squares = 0;
    end
end
client.close_loop();
