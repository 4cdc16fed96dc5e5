% How long a step takes from MATLAB or Octave, by tcp and by UDP, in alternating rounds.
%
%     controller-service serve examples/rigs/stage.toml --udp 5600 &
%     octave-cli examples/rigs/time_steps.m
%
% Set `endpoint` first to use another server.
addpath(fullfile(fileparts(mfilename('fullpath')), '..', '..', 'clients', 'matlab'));
if ~exist('endpoint', 'var'), endpoint = 'tcp://127.0.0.1:5555'; end

names = {'tcp', 'udp'};
clients = {ControllerClient(endpoint, 'matlab-tcp'), ControllerClient(endpoint, 'udp')};
clients{2}.use_udp();
[rounds, steps] = deal(40, 50);
took = zeros(steps, rounds, 2);
for turn = 1:rounds
    for way = 1:2
        client = clients{way};
        for i = 1:steps
            x = 1e-3 * randn(client.n_x, 1);
            began = tic;
            client.step(x);
            took(i, turn, way) = toc(began);
        end
    end
end
for way = 1:2
    ms = 1000 * sort(reshape(took(:, :, way), [], 1));
    fprintf('%s: p10 %.2f ms, median %.2f ms, p90 %.2f ms\n', names{way}, ms(round([0.1 0.5 0.9] * numel(ms))));
end
clients{1}.close_loop();
