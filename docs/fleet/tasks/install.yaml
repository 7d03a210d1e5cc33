# The policy in use must always suit the jobguard in use. So the policy goes first, unless it needs the new release.

- name: Copy the policy to the temporary folder
  ansible.builtin.copy: { src: policy.yaml, dest: "{{ release.path }}/policy.yaml", mode: "644" }
  check_mode: false
  changed_when: false

- name: Ask the installed release about the policy
  ansible.builtin.shell: test ! -e /opt/jobguard/hook || /opt/jobguard/hook/bin/jobguard check {{ release.path | quote }}/policy.yaml
  register: understood
  check_mode: false
  changed_when: false
  failed_when: false

- name: Upgrade first
  ansible.builtin.command:
    argv: "{{ [jobguard, 'install', '--json', '--runner-dir', item] }}"
  loop: "{{ runner_dirs if understood.rc != 0 else [] }}"

- name: Put the policy in place
  ansible.builtin.copy:
    { src: policy.yaml, dest: /etc/jobguard/policy.yaml, owner: root, group: root, mode: "644" }

- name: Install or upgrade
  ansible.builtin.command:
    argv: "{{ [jobguard, 'install', '--json', '--runner-dir', item] + install_flags + (['--dry-run'] if ansible_check_mode else []) }}"
  loop: "{{ runner_dirs }}"
  register: installed
  check_mode: false
  changed_when: installed.rc == 0 and (installed.stdout | from_json).changes | length > 0

# It knows of a runner that still has old variables or an old credential, even after a run that was cut short.
- name: Ask doctor which runners need a restart
  ansible.builtin.command:
    argv: "{{ [jobguard, 'doctor', '--runner-dir', item] }}"
  loop: "{{ runner_dirs }}"
  register: examined
  check_mode: false
  changed_when: false
  failed_when: false

# The runner's .service file names the unit too, but a job can write that.
- name: Restart those, each when its job has ended
  ansible.builtin.shell: |
    set -e
    file=$(grep -lxF WorkingDirectory={{ item | quote }} /etc/systemd/system/actions.runner.*.service)
    while systemctl status --full --lines=0 "${file##*/}" | grep -q 'Runner\.Worker'; do sleep 1; done
    systemctl daemon-reload
    systemctl restart "${file##*/}"
  loop: "{{ runner_dirs }}"
  loop_control: { index_var: index }
  when: (installed.results[index].stdout | from_json).restart or 'systemctl restart' in examined.results[index].stdout
  register: restarted

- name: Stop unless each runner passes, with a login to Vault for each rule
  ansible.builtin.command:
    argv: "{{ [jobguard, 'doctor', '--runner-dir', item] }}"
  loop: "{{ runner_dirs }}"
  when: restarted is changed or examined.results | map(attribute='rc') | max > 0
  changed_when: false
